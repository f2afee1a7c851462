"""Configures, starts and checks berthgate, nginx and HAProxy."""
