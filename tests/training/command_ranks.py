"""Runs the command line, with ranks that meet in the file that MEETING names, and open no port."""

import torch.distributed

from tests.training.ranks import meet_in_a_file
from torchisindy.cli import main

if __name__ == "__main__":
    torch.distributed.init_process_group = meet_in_a_file
    main()
