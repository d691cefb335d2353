"""The methods, which do no I/O. All but CARE stand behind the protocol in base.py."""
