"""Fields on grids: checked runs, their noise, and the tiles and test functions of their rows."""
