name: accept_all
