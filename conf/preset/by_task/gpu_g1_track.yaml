# @package _global_
train: {iterations: 30000}
