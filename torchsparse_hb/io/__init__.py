"""Reading and writing arrays, tables of numbers and the studies' tables. This package is internal.

`arrays.read_labelled_array` is the entry point for reading. `grid` splits text into cells, as
`workbook` does a sheet. `layout` then finds the rows of data, and `columns` their numbers, less the
`totals`. Each step follows the rules of docs/files.md, and records what it leaves out.
"""
