"""CARE (Zhang, Pan and Wang, 2008): small sets of columns that are linearly related."""
