name: reasa
