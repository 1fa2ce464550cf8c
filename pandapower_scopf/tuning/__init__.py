"""Every number that steers the search for a secure dispatch, each with its reason. Nothing else is in this folder."""
