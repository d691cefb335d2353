"""What the clusters are: profiles, descriptions, notebook displays and the report."""
