"""How catalogues spell things: column names, units, frames and numbers."""
