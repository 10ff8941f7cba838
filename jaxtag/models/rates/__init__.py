"""Hoenig, Barrowman, Hearn and Pollock (1998): instantaneous rates F and M."""
