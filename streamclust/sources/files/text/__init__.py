"""Delimited text: tables and basket files, as people save them."""
