"""What the clusters are: profiles and the report."""
