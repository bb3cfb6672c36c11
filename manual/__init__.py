"""What builds the manual's site: the hooks for MkDocs, the generated pages, and the gallery's pictures."""
