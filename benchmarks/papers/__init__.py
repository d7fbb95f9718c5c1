"""The tables of the source papers, repeated with this package."""
