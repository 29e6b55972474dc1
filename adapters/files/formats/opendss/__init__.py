"""OpenDSS models. `reading.py` starts `survey.py` as a process, where `screen.py` keeps a script from the engine."""
