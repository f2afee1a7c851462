"""The servers behind the proxies."""
