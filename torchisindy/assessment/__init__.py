"""From a finished search to its report: how good the equations are, and what to doubt."""
