"""The methods of Qu, Gao, Hinder, Ye and Zhou (arXiv:2209.00809). None is a default."""
