"""Ages, validation, life tables, indicators and summaries of draws."""
