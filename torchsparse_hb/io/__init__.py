"""Reading and writing files: arrays, delimited text and the studies' tables. Internal."""
