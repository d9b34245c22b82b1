"""Reading and writing the files of `torchsparse-hb solve`. Internal."""
