"""Starting or joining a cluster, tending batch jobs, progress, and the dashboard page."""
