"""Published calibrations in the PEtab format, simulated by libroadrunner."""
