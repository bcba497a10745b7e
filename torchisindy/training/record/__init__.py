"""What `train` adds: the search on a record's rows or rollouts, and its checkpoints."""
