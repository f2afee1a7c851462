"""The servers that the deploy scenario starts and stops."""
