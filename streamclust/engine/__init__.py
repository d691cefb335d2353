"""The resumable loop and the stages that run in it; prediction; CARE's scans."""
