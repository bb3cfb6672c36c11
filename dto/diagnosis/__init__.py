"""Why a run failed, and what in a statement deserves a warning."""
