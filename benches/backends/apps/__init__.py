"""One small application for each real server. None of them handles a signal.

Each appends a request's body to the file that DELIVERIES names, works for WORK_SECONDS, and answers `ok`.
"""
