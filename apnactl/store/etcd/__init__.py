"""The engine for an AS on many machines. Under its prefix, etcd holds:

data/head         the format and a random stamp. Every commit writes it, so it names the last one
data/records/KEY  when the record expires, and its sealed value
lock/LEASE        the queue of writers
receipt/LEASE     a writer's last commit, in case the answer to it is lost
routers/NAME      how far a live router has followed
"""
