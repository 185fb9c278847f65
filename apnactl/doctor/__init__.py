"""`apnactl doctor`: can this machine and this configuration run?"""
