count:
  letters: 4 # shorter words are left out
top:
  words: 2
