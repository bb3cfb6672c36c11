"""Plants, flows and fits, as engineers state them."""
