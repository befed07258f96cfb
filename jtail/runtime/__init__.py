"""How a function of arrays is run: on which device, in what chunks, by which program."""
