"""Running tasks, resuming and progress. Nothing here knows any astronomy."""
