"""Files: measured data in; archives, tables, VTK and reports out."""
