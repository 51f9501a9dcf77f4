"""Turns a user's file or DataFrame into columns of numbers, times or text.

In the order in which data passes through them:

- `files` and `text` open it, and `layout` finds the table in its first rows.
- A source gives the cells of the columns that are used: `delimited`, `workbooks` or `frames`.
- `rows` keeps the rows that hold data, `joined` joins the files, and `table` reads their numbers.
- `clocks` finds the columns that make up a time, by `roles`, `completion` and `terms`. Then `times`
  and `date_clock` read them.
- `laws`, `columns`, `traces`, `logs` and `schedules` make what the parameters take, of which they
  know nothing.
"""
