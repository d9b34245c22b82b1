"""Reading and writing arrays, delimited text and the studies' tables. This package is internal.

`arrays.read_labelled_array` is the entry point for reading. Text passes through `lines`,
`separators`, `layout`, `body` and `columns`, in that order, and a sheet joins it at `layout`. Each
step records what it leaves out or guesses in a `ParseReport`.
"""
