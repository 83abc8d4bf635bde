"""How an option is declared once, and becomes a keyword, a job key and a stored value."""
