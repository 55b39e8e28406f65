"""The event log. One contract, whatever the database."""
