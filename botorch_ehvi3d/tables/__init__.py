"""Turns a file or a frame into typed rows, or refuses it. Internal.

One rule decides what is read: every number under one of the caller's names reaches a
row, or the table is refused with the place and the remedy.

    `sheets`, `files`   any source  -> sheets of cells
    `blocks`            a sheet     -> each header, found by `headers`, with its rows
    `reader`            the blocks  -> typed rows, after `decimals` and `summaries`
    `arrays`            typed rows  -> a matrix, for the functions that take tensors

`refusals` has the checks that keep the rule. `cells` and `categories` read single
cells, and `own_names` serves a caller without names.
"""
