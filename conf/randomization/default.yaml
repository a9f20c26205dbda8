# Each term's `range`.
width: 1.0
