"""Starting or joining a cluster, progress, and the dashboard page."""
