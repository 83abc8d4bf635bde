<?xml version="1.0" ?>
<System openmmVersion="8.6.1" type="System" version="1">
	<PeriodicBoxVectors>
		<A x="2" y="0" z="0"/>
		<B x="0" y="2" z="0"/>
		<C x="0" y="0" z="2"/>
	</PeriodicBoxVectors>
	<Particles>
		<Particle mass="10"/>
		<Particle mass="40"/>
	</Particles>
	<Constraints/>
	<Forces>
		<Force energy="-4000*x1^2/2 + 1000*(y1^2 + z1^2 + y2^2 + z2^2) + 16000*(x2 - 0.9*x1)^2/2" forceGroup="0" name="CustomCompoundBondForce" particles="2" type="CustomCompoundBondForce" usesPeriodic="0" version="3">
			<PerBondParameters/>
			<GlobalParameters/>
			<EnergyParameterDerivatives/>
			<Bonds>
				<Bond p1="0" p2="1"/>
			</Bonds>
			<Functions/>
		</Force>
	</Forces>
</System>
