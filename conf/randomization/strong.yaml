# Each term's `strong` range.
width: 2.0
