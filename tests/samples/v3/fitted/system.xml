<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="2" y="0" z="0"/>
		<B x="0" y="2" z="0"/>
		<C x="0" y="0" z="2"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="12"/>
		<Particle mass="16"/>
		<Particle mass="1"/>
	</Particles>
	<Constraints/>
	<Forces>
		<Force energy="300*(1 - exp(-12*(r - 0.15)))^2" forceGroup="0" name="CustomBondForce" type="CustomBondForce" usesPeriodic="0" version="3">
			<PerBondParameters/>
			<GlobalParameters/>
			<EnergyParameterDerivatives/>
			<Bonds>
				<Bond p1="0" p2="1"/>
				<Bond p1="1" p2="2"/>
			</Bonds>
		</Force>
	</Forces>
</System>
