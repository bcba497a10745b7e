"""What is done with equations once found. It works on plain terms and callables."""
