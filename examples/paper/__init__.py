"""The experiments of Tong, Feng and Li, Science Advances 4(2), 2018. See docs/paper.md."""
