"""The two scans around CARE's search, their job, and the findings."""
