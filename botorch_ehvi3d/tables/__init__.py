"""Turns a file or a frame into typed rows, or refuses it. Internal.

One rule decides what is read: every number under one of the caller's names reaches a
row, or the table is refused with the place and the remedy.

    `sheets`, `files`   any source  -> sheets of cells
    `blocks`            a sheet     -> headers, each with its rows of data
    `reader`            the blocks  -> typed rows
    `arrays`            typed rows  -> a matrix, for the functions that take tensors
"""
