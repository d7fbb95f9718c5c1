"""The one table of trials, what changes it, and the file that keeps it. Internal.

What is held:
    `trial`, `table`        what was told, and the list of changes
    `history`, `ledger`     the table with the search's state, and the lock on both
    `digests`, `stamps`     how copies know a trial, a value and a row

What a `tell` passes through, in order:
    `rows` or `tensors`     a campaign's table or an optimiser's tensors, as told rows
    `planning`              which trial each is: by `naming`, or else by `matching`
    `telling`               adds it, or goes on to `correcting` or `joining`
    `formulas`              holds the result against the campaign's formulas

What else changes or keeps it:
    `revising`              the same trials under another problem
    `writers`               a checkpoint beside other writers, through `files`
    `checkpoint`, `schema`  its format; `migrations` opens those of earlier releases
"""
