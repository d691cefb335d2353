"""The clustering methods, all behind the protocol in base.py. No I/O happens here."""
