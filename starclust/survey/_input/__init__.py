"""From a table, file, folder or HATS catalogue to the stars that are searched."""
