name: asa
