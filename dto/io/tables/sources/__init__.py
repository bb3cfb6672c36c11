"""Where tables come from: text files, workbooks, NetCDF files and data in memory."""
