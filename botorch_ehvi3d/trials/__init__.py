"""The one table of trials, what changes it, and the file that keeps it. Internal.

`trial`, `table`          what was told, and the list of changes
`stamps`, `rows`          a user's table, as rows that may name a trial
`matching`, `telling`     which trial a row is, and what it does to that
`joining`                 two copies of a trial, made one
`history`                 the table, with what the search keeps between rounds
`checkpoint`, `writers`   the file; `migrations` opens what earlier releases wrote
"""
