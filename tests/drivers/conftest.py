from tests.drivers.calling import call as call
