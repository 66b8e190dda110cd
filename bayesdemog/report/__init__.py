"""The tables, charts and page that the command line writes."""
