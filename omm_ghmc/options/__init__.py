"""How an option is declared, parsed and stored."""
