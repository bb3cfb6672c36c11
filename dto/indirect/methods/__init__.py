"""The methods of the indirect route, a file each."""
