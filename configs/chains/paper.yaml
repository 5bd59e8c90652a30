version: 1
description: The chain as the tables of Rafiei-Ravandi & Smith print it
extends: chime-2021-03
set: {polynomial_window: 4096}  # production uses 1024
